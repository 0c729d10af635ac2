"""Exchange models with other tools and download them, with one module for each tool."""
