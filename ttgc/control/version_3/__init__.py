"""The safety filter of controllers in format version 3. They keep the controls that they gave; no new fit uses it."""
