"""The private machinery behind `hji_core`. Import that module, never this package."""
