"""The Dirichlet and Neumann problems on the subdomains of one rank."""
