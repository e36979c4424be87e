"""Backends that would be lost together: on one disk, at one endpoint, on one host."""

from collections import defaultdict
from collections.abc import Mapping

from dispersal.members.backend_set import BackendSet


def shared(domains: Mapping[str, str]) -> dict[str, list[str]]:
    """From each backend's domain, the backends of each domain that has several."""
    sharing = defaultdict(list)
    for url, domain in domains.items():
        for each in domain.split(" and ") if domain else ():
            sharing[each].append(url)
    return {domain: urls for domain, urls in sharing.items() if len(urls) > 1}


def warnings(domains: Mapping[str, str], spare: int) -> list[str]:
    return [
        f"{urls[0]} and {urls[1] if len(urls) == 2 else f'{len(urls) - 1} more'} share a device "
        f"or service ({domain}), and would be lost together; the volume survives the loss of "
        f"{spare}" + (", so that one failure would lose it" if len(urls) > spare else "")
        for domain, urls in shared(domains).items()
    ]


def fatal_ones(backend_set: BackendSet) -> list[str]:
    """Only the domains that hold more backends than the volume can lose, as last measured."""
    domains = {member.url: member.failure_domain or "" for member in backend_set.members}
    spare = backend_set.configuration.layout.spare
    fatal = {url for urls in shared(domains).values() if len(urls) > spare for url in urls}
    return warnings({url: domains[url] for url in domains if url in fatal}, spare)
