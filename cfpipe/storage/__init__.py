"""The stores, and the results folder that holds them."""
