from .code import Code as Code
from .code import harq_code as harq_code
from .decoder import SCHEDULES as SCHEDULES
from .decoder import Decoded as Decoded
from .decoder import decode as decode
from .encoder import encode as encode
from .nr import nr_code as nr_code
from .rules import RULES as RULES
