"""States of least energy: one file per method, and the search that starts and checks them."""
