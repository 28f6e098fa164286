"""How buckets, objects, uploads and access keys lie in files. Nothing here knows HTTP."""
