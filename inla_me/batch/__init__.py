"""Many fits, each into a folder of its own, resumable after a kill."""
