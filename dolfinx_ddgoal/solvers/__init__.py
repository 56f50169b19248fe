"""Block BDD and FETI, which give u_D, u_N and λ_N at any iteration."""
