"""The adaf service's SDK: NumPy arrays in, typed results out.

The names in ``__all__`` are the public interface. Submodules are internal.
"""

from adaf_client.client import AsyncClient, Client
from adaf_client.errors import (
    AdafError,
    ApiError,
    AuthenticationError,
    ConflictError,
    InvalidRequestError,
    LimitError,
    NotFoundError,
    RequestTimeoutError,
    TransportError,
    UnavailableError,
)
from adaf_client.models.base import Notice
from adaf_client.models.cells import Cell, CellPage, StoredCell, User
from adaf_client.models.grids import GeneratedPilot, PilotRegion, Region
from adaf_client.models.inspection import Inspection, UserInspection
from adaf_client.models.prediction import Prediction, UserPrediction
from adaf_client.models.pusch import Carrier, Grant, PuschResult, PuschUser, Uci
from adaf_client.models.receiver import Detection, Estimate, Sounding, Training, UserDetection, UserEstimate
from adaf_client.models.simulation import PuschSimulation, Scenario, Simulation
from adaf_client.streams import AsyncPuschStream, PuschStream
from adaf_client.tensors import decode_tensor, encode_tensor

__version__ = "0.1.0"

__all__ = [
    "AdafError",
    "ApiError",
    "AsyncClient",
    "AsyncPuschStream",
    "AuthenticationError",
    "Carrier",
    "Cell",
    "CellPage",
    "Client",
    "ConflictError",
    "Detection",
    "Estimate",
    "GeneratedPilot",
    "Grant",
    "Inspection",
    "InvalidRequestError",
    "LimitError",
    "NotFoundError",
    "Notice",
    "PilotRegion",
    "Prediction",
    "PuschResult",
    "PuschSimulation",
    "PuschStream",
    "PuschUser",
    "Region",
    "RequestTimeoutError",
    "Scenario",
    "Simulation",
    "Sounding",
    "StoredCell",
    "Training",
    "TransportError",
    "Uci",
    "UnavailableError",
    "User",
    "UserDetection",
    "UserEstimate",
    "UserInspection",
    "UserPrediction",
    "decode_tensor",
    "encode_tensor",
]
