"""Read MaBoSS's ``.bnd`` and ``.cfg`` files."""
