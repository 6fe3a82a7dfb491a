"""Where tables live: in this process, or on Spark. Engines know nothing of incentives."""
