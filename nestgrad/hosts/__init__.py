"""Workers on other machines, started through ssh or srun. docs/hosts.md describes them for users."""
