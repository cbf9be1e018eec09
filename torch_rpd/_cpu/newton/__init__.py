"""The Newton finish, and the adjoint of the implicit gradient."""
