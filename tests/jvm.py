"""How tests start a JVM."""

import os

#: The environment without what Spark's launcher leaves in a process that has started a session.
PLAIN = {k: v for k, v in os.environ.items() if not k.startswith(("PYSPARK_", "SPARK_"))}
#: These suit a short run on few cores. The quick compiler alone would get too small a code cache.
JAVA_OPTIONS = (
    "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m -XX:+UseSerialGC "
    "-XX:+UnlockDiagnosticVMOptions -XX:-BytecodeVerificationRemote"
)
