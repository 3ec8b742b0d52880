"""The language server. It compiles models as they are typed, and never runs their code."""
