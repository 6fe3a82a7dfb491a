"""The Spark engine. Only `session`, `connectors` and `shipping` can be imported without PySpark."""
