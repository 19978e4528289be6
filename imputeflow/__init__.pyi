# For editors and type checkers: the names that __init__.py loads on first use.
from imputeflow.analysis.pool import pool as pool
from imputeflow.api import analyse as analyse
from imputeflow.api import ante_dependence_orders as ante_dependence_orders
from imputeflow.api import impute as impute
from imputeflow.api import table_one as table_one
from imputeflow.classical.fill import fill as fill
from imputeflow.classical.moments import moments as moments
from imputeflow.classical.nonresponse import censored_mean as censored_mean
from imputeflow.classical.nonresponse import nonresponse_proportion as nonresponse_proportion
from imputeflow.comparison.ampute import ampute as ampute
from imputeflow.data.read import read_table as read_table
from imputeflow.errors import ImputeflowError as ImputeflowError
from imputeflow.flows.launch import run as run
from imputeflow.missingness.little import little_test as little_test
from imputeflow.pooling.multiplicity import adjust as adjust
from imputeflow.record.audit.opening import load_run as load_run
from imputeflow.transformer import Imputer as Imputer

__version__: str
