"""The models. Each is exported from `defaultcycle` itself."""
