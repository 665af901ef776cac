"""What goes with a scan: responses, guides, masks, spectra and lenses."""
