"""IBM's REST API inside this process, under the real Runtime client, on a clock of its own.

Requests are answered before they reach a socket. Jobs are decoded and their results encoded with
the service's own schemas, and they run on Aer.
"""

import copy
import json
import threading
import time
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from urllib.parse import urlsplit

import numpy as np
import requests
from execution.rest_device import Calibration
from ibm_quantum_schemas.common import CompressedTensorModel
from ibm_quantum_schemas.executor.version_2_0 import ParamsModel, QuantumProgramResultModel
from qiskit_ibm_runtime import QiskitRuntimeService, RuntimeDecoder, RuntimeEncoder
from qiskit_ibm_runtime.accounts.account import Account
from qiskit_ibm_runtime.quantum_program.converters import quantum_program_from_2_0

from qiskit_tn_noise.execution import outage, service, submission, task
from qiskit_tn_noise.execution.background import THREAD_NAME
from qiskit_tn_noise.execution.local import LocalSampler

DEVICE = "ibm_line"
# Each instance offers one device.
INSTANCES = {"open": DEVICE, "premium": "ibm_other"}
JOBS_PER_MINUTE = 5
MAX_TAGS = 8
MAX_EXECUTIONS = 10**7
FOREVER = float("inf")
# A real wait that only a broken test reaches.
DEADLOCK_SECONDS = 60


def crn(instance):
    return f"crn:v1:bluemix:public:quantum-computing:us-east:a/account:{instance}::"


class Clock:
    """Stands in for the module ``time``. Sleeping moves it on at once."""

    def __init__(self):
        self.now = 0.0
        self._lock = threading.Lock()

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        with self._lock:
            self.now += seconds
        time.sleep(1e-4)  # lets other threads run


@dataclass
class Job:
    """A job as the service keeps it. It is queued until ``starts``, and then has its ``fate``."""

    id: str
    instance: str
    payload: dict
    created: float
    starts: float
    fate: str
    downloads: int = 0
    polls: list = field(default_factory=list)

    @property
    def tags(self):
        return self.payload.get("tags", [])

    @property
    def charge(self):
        """Made-up seconds, which differ from job to job."""
        return 3 + int(self.id.removeprefix("job"))

    @property
    def program(self):
        params = ParamsModel.model_validate_json(json.dumps(self.payload["params"]))
        return quantum_program_from_2_0(params)[0]

    @property
    def is_server_side(self):
        """Whether it is from the older sampler, which sends PUBs in place of a program."""
        return self.payload["program_id"] == "sampler"

    @property
    def pubs(self):
        if self.is_server_side:
            return json.loads(json.dumps(self.payload["params"]["pubs"]), cls=RuntimeDecoder)
        program = self.program
        return [(item.circuit, item.circuit_arguments, program.shots) for item in program.items]

    @property
    def settings(self):
        return sum(len(values) for _, values, _ in self.pubs)

    @property
    def gates(self):
        return {name for item in self.program.items for name in item.circuit.count_ops()}

    @property
    def rep_delay(self):
        return self.payload["params"]["options"].get("rep_delay")


class Api:
    """The service's side. The newest one answers all requests.

    Attributes:
        fates: By a job's number, "Failed", "Cancelled" or "Empty" in place of "Completed".
        queues: By a job's number, the seconds that it is queued; ``queue`` for the others.
        down_until: Up to this time there is no connection.
        before: Called with a request's method and path. It may raise, or return an HTTP status.
        after: The same, once the request has had its effect.
        chunk_timing: From the number of bindings of each PUB, the chunks that a job reports.
        listing_delay: The seconds before a search finds a new job.
        shows_inputs: Whether a job that is not private tells what it runs.
        usage: What the instances report of their device time.
        reasons: By a job's number, what the service says of its end.
        refusals: The HTTP status of every submission that was turned down.
    """

    current = None

    def __init__(self):
        self.clock = Clock()
        self.chunk_timing = lambda sizes: []
        self.device = Calibration()
        self.jobs = []
        self.fates = {}
        self.queues = {}
        self.queue = 0.0
        self.down_until = 0.0
        self.before = self.after = lambda method, path: None
        self.listing_delay = 0.0
        self.shows_inputs = True
        self.usage = {}
        self.reasons = {}
        self.refusals = []
        self.sessions = {}
        self._epoch = datetime.now(UTC)
        self._history = []
        self._lock = threading.RLock()

    def install(self, patch=setattr):
        """Take over the client's requests, and with ``patch`` the package's clock."""
        # These two are never undone, so that not even a thread that outlives its test goes online.
        requests.Session.request = _request
        for kind in (Account, *Account.__subclasses__()):  # Runtime 0.50 has it in a subclass
            kind.list_instances = _list_instances
        Api.current = self
        for module in (outage, service, submission, task):
            patch(module, "time", self.clock)
        return self

    def close(self):
        """End every job, and with them the threads that wait."""
        self.before = self.after = lambda method, path: None
        self.down_until = 0.0
        for job in self.jobs:
            job.fate, job.starts = "Cancelled", 0.0
        for thread in threading.enumerate():
            if thread.name == THREAD_NAME:
                thread.join(DEADLOCK_SECONDS)
                assert not thread.is_alive()

    def service(self):
        return QiskitRuntimeService(channel="ibm_quantum_platform", token="none", instance="auto")

    def backend(self, **options):
        """The device, as a new process would get it."""
        return self.service().backend(DEVICE, **options)

    def empty_queue(self):
        self.queue = 0.0
        for job in self.jobs:
            job.starts = min(job.starts, self.clock.now)

    def time_at(self, seconds):
        return self._epoch + timedelta(seconds=seconds)

    def status(self, job):
        if self.clock.now < job.starts:
            return "Queued"
        return "Completed" if job.fate == "Empty" else job.fate

    def answer(self, instance, method, path, request):
        """The HTTP status and the body."""
        if self.clock.now < self.down_until:
            raise requests.ConnectionError("The network is down.")
        if status := self.before(method, path):
            return status, {"errors": [{"message": "Injected."}]}
        with self._lock:
            reply = self._route(instance, method, path.strip("/").split("/"), request)
        if status := self.after(method, path):
            return status, {"errors": [{"message": "Injected."}]}
        return reply

    def _route(self, instance, method, parts, request):
        match method, parts:
            case "GET", ["backends"]:
                entry = {"name": INSTANCES[instance], "status": {"name": "online"}}
                listed = [] if self.device.retired else [entry | {"qubits": 10, "queue_length": 0}]
                return 200, {"devices": listed}
            case "GET", ["backends", *_] if self.device.retired:
                return 404, {}
            case "GET", ["backends", name, "configuration"]:
                return 200, self.device.configuration(name)
            case "GET", ["backends", name, "properties"]:
                return 200, self._device_at(request.get("params") or {}).properties(name)
            case "GET", ["backends", _, "status"]:
                return 200, {"state": True, "status": "active", "length_queue": 0}
            case "GET", ["instances", "usage"]:
                return 200, dict(self.usage)
            case "POST", ["sessions"]:
                name = f"session{len(self.sessions)}"
                self.sessions[name] = {**request["json"], "id": name, "accepting_jobs": True}
                return 200, {"id": name}
            case _, ["sessions", name]:
                self.sessions[name].update(request.get("json") or {})
                return 200, {**self.sessions[name], "state": "open"}
            case "POST", ["jobs"]:
                return self._create(instance, json.loads(request["data"]))
            case "GET", ["jobs"]:
                return self._search(instance, request["params"])
            case _, ["jobs", name, *action]:
                own = [job for job in self.jobs if (job.id, job.instance) == (name, instance)]
                return self._act(own[0], action, request) if own else (404, {})
        raise AssertionError(f"The API has no {method} {parts}.")

    def recalibrate(self, gate_noise):
        """From now on the device has other noise, and reports it."""
        self._history.append((self.clock.now, copy.copy(self.device)))
        self.device.gate_noise = self.device.reported_error = gate_noise

    def _device_at(self, filters):
        if "updated_before" not in filters:
            return self.device
        asked = datetime.fromisoformat(filters["updated_before"])
        return self._device_when((asked - self._epoch).total_seconds())

    def _device_when(self, seconds):
        return next((own for until, own in self._history if seconds < until), self.device)

    def _create(self, instance, payload):
        number, now = len(self.jobs), self.clock.now
        starts = now + self.queues.get(number, self.queue)
        fate = self.fates.get(number, "Completed")
        job = Job(f"job{number}", instance, payload, now, starts, fate)
        if sum(now - other.created < 60 for other in self.jobs) >= JOBS_PER_MINUTE:
            self.refusals.append(429)
        elif len(job.tags) > MAX_TAGS or job.settings * job.pubs[0][2] > MAX_EXECUTIONS:
            self.refusals.append(400)
        else:
            self.jobs.append(job)
            return 200, {"id": job.id, "backend": payload["backend"]}
        return self.refusals[-1], {"errors": [{"message": "Past a limit."}]}

    def _search(self, instance, filters):
        found = [
            self._summary(job)
            for job in self.jobs
            if job.instance == instance
            and set(filters.get("tags", ())) <= set(job.tags)
            and self.clock.now >= job.created + self.listing_delay
        ]
        return 200, {"jobs": found, "count": len(found)}

    def _summary(self, job):
        state = {"status": self.status(job)}
        if state["status"] == "Failed":
            state["reason"] = "The fridge warmed up."
        if state["status"] in ("Failed", "Cancelled"):
            state |= self.reasons.get(self.jobs.index(job), {})
        return {
            "id": job.id,
            "backend": job.payload["backend"],
            "program": {"id": job.payload["program_id"]},
            "tags": job.tags,
            "private": job.payload.get("private", False),
            "state": state,
        }

    def _act(self, job, action, request):
        is_private = job.payload.get("private")
        match action:
            case []:
                job.polls.append(self.clock.now)
                wants_inputs = (request.get("params") or {}).get("exclude_params") != "true"
                shows_inputs = wants_inputs and self.shows_inputs and not is_private
                inputs = {"params": job.payload["params"]} if shows_inputs else {}
                return 200, self._summary(job) | inputs
            case ["cancel"] if self.status(job) == "Queued":
                job.fate, job.starts = "Cancelled", self.clock.now
                return 204, ""
            case ["cancel"]:
                return 409, {}
            case ["metrics"]:
                # Jobs that start together do so in the order of their numbers.
                seconds = job.starts + self.jobs.index(job) / 1000
                timestamps = {"running": self.time_at(seconds).isoformat()}
                usage = {"status": "pending", "qpu_charge_time_seconds": 0}
                if self.status(job) != "Queued":
                    timestamps["finished"] = self.time_at(seconds + job.charge).isoformat()
                    usage = {"status": "complete", "qpu_charge_time_seconds": job.charge}
                return 200, {"timestamps": timestamps, "usage": usage}
            case ["results"]:
                job.downloads += 1
                is_gone = job.fate != "Completed" or (is_private and job.downloads > 1)
                return (204, "") if is_gone else (200, self._result(job))
        raise AssertionError(f"A job has no {action}.")

    def _result(self, job):
        sampler = LocalSampler(self._device_when(job.starts).simulator(), seed=self.jobs.index(job))
        result = sampler.run(pubs := job.pubs).result()
        if job.is_server_side:
            return json.dumps(result, cls=RuntimeEncoder)
        sent, entries = job.payload["params"]["quantum_program"], []
        for entry in result:
            registers = {
                name: CompressedTensorModel.from_numpy(np.array(bits.to_bool_array("little")))
                for name, bits in entry.data.items()
            }
            entries.append({"results": registers, "metadata": {}})
        return QuantumProgramResultModel(
            data=entries,
            metadata={"chunk_timing": self.chunk_timing([len(values) for _, values, _ in pubs])},
            passthrough_data=sent["passthrough_data"],
            semantic_role=sent["semantic_role"],
        ).model_dump_json()


def _request(session, method, url, **request):
    instance = next(name for name in INSTANCES if crn(name) == session.auth.crn)
    path = urlsplit(url).path.removeprefix("/api/v1")
    response = requests.Response()
    response.url = url
    response.status_code, body = Api.current.answer(instance, method, path, request)
    response._content = (body if isinstance(body, str) else json.dumps(body)).encode()
    response.encoding = "utf-8"
    return response


def _list_instances(account):
    return [
        {"crn": crn(name), "name": name, "plan": name, "tags": [], "pricing_type": "free"}
        for name in INSTANCES
    ]
