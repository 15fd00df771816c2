"""`hidx.Cache`."""
