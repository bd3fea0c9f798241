"""A study's first table, its methods paragraph, and the page that holds it all."""
