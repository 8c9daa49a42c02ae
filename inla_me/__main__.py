from inla_me.cli import main

raise SystemExit(main())
