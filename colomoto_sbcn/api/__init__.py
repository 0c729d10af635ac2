"""The public classes and verbs. Each holds a record from below and adds the conveniences."""
