"""The sparse Cholesky factors of the subdomains."""
