"""Drawing samples on threads, in other processes, or on a cluster."""
