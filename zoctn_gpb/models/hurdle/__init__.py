"""The hurdle: `fitting` splits the loans into its three stages and fits each, and `model` joins their forecasts."""
