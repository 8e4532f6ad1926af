"""From YAML files and command-line overrides to a checked plan. Imports without torch."""
