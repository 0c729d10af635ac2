"""Read MaBoSS's ``.bnd`` and ``.cfg`` files, and UPMaBoSS's ``.upp`` files."""
