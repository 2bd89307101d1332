"""Hessian-vector products, turned into a preconditioner and a Newton step."""
