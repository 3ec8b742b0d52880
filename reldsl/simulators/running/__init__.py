"""Making runs: in this process, in local workers and on a cluster."""
