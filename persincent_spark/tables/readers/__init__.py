"""One reader for each way of keeping a table. `tables.sources` picks among them."""
