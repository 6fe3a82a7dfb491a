"""Choice models. `base` is the interface, which `plain` and `nested` implement."""
