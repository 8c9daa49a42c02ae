"""The releases that the package is made for. Tests hold the Dockerfile and the extras to them."""

INLA_VERSION = "25.10.19"
INLA_REPOSITORY = "https://inla.r-inla-download.org/R/stable"
CRAN = "https://cloud.r-project.org"
IMAGE_R_VERSION = "4.5.1"
IMAGE_CRAN_DATE = "2025-10-30"
RPY2 = ("rpy2==3.6.4", "rpy2-rinterface==3.6.3", "rpy2-robjects==3.6.3")
