"""From a solved circuit to fields on the mesh. `field_map` says what each kind of model gives."""
