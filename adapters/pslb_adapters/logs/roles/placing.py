from .column_roles import locate_columns as place

__all__ = ["place"]
