"""Every trick that leans on the compiler. None of them changes a result."""
