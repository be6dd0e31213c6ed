"""Lightning modules, and the runs that train them."""
