"""The paper's tools for studying the estimate before sampling."""
