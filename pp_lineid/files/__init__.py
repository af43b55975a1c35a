"""Reading and writing files: measurements, nets and tables."""
