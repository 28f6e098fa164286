"""The S3 gateway. It is an ordinary client of the cluster, and stores nothing itself.

`gateway` runs it. A request comes in through `server`, gets its operation from `routes`, and is carried out by a
function in `operations/`. `protocol/` knows HTTP and the S3 wire formats, and `storage/` how objects lie in files.
"""
