"""A Spark cluster on loopback, with executors in processes of their own. The tests use it too."""

import os
import sys
from pathlib import Path

import pyspark
from pyspark.sql import SparkSession


def start(scratch: Path, executors: int, cores: int, memory_mib: int, **conf: str) -> SparkSession:
    os.environ.update(
        SPARK_LOCAL_IP="127.0.0.1",
        SPARK_LOCAL_HOSTNAME="127.0.0.1",
        SPARK_LOCAL_DIRS=str(scratch),
        SPARK_HOME=str(Path(pyspark.__file__).parent),
        SPARK_SCALA_VERSION="2.13",
        AWS_EC2_METADATA_DISABLED="true",
        PYSPARK_PYTHON=sys.executable,
    )
    settings = {
        "spark.master": f"local-cluster[{executors},{cores},{memory_mib}]",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.memory": f"{memory_mib}m",
        "spark.executor.memory": f"{memory_mib}m",
        "spark.executorEnv.AWS_EC2_METADATA_DISABLED": "true",
        "spark.log.level": "OFF",
        "spark.master.rest.enabled": "false",
        "spark.sql.warehouse.dir": str(scratch / "warehouse"),
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
    }
    return SparkSession.builder.config(map={**settings, **conf}).getOrCreate()
