//! Validates the Host header, to prevent DNS rebinding.
//!
//! A malicious web site can resolve its own name to the switch's address, and so make an operator's browser read from
//! the switch. The browser then sends that site's name in the Host header, which identifies the attack.

use std::net::{Ipv4Addr, Ipv6Addr};

use fairswitch_dpdk::sysfs;
use hyper::{StatusCode, header::HOST, http::request::Parts};

use super::{rate_limiter::JobRateLimiter, reply::HttpReply};

/// The names of this machine, from its own files. No DNS query is made, so a resolver cannot delay or influence it.
pub(super) fn read_machine_names() -> Vec<String> {
    let hostname = sysfs::read_text("/proc/sys/kernel/hostname");
    list_machine_names(&hostname, &sysfs::read_text("/etc/hosts"), &sysfs::read_text("/etc/resolv.conf"))
}

/// `hostname`, its first label alone and in each search domain of `resolv_conf`, and its aliases in `hosts_file`.
fn list_machine_names(hostname: &str, hosts_file: &str, resolv_conf: &str) -> Vec<String> {
    let short_name = hostname.split('.').next().unwrap_or_default();
    let mut names = vec![hostname.to_owned(), short_name.to_owned(), format!("{short_name}.local")];
    for fields in resolv_conf.lines().map(split_fields) {
        if let ["search" | "domain", domains @ ..] = fields.as_slice() {
            names.extend(domains.iter().map(|domain| format!("{short_name}.{domain}")));
        }
    }
    for fields in hosts_file.lines().map(split_fields) {
        if fields.iter().any(|name| is_same_name(name, hostname) || is_same_name(name, short_name)) {
            names.extend(fields.into_iter().skip(1).map(String::from));
        }
    }
    names
}

/// Splits `line` at whitespace, and discards any comment.
fn split_fields(line: &str) -> Vec<&str> {
    line.split_whitespace().take_while(|field| !field.starts_with(['#', ';'])).collect()
}

/// Rejects a `request` whose host is not an IP address, `localhost`, one of `machine_names` or in `metrics_hosts`.
/// `metrics_hosts` is read from the control thread through `rate_limiter`. If that key is not set, a request without a
/// Host header is accepted.
pub(super) async fn check_host_header(
    request: &Parts,
    machine_names: &[String],
    rate_limiter: &JobRateLimiter,
) -> Result<(), HttpReply> {
    let host = request.headers.get(HOST).and_then(|host| host.to_str().ok()).map_or("", strip_port);
    let is_machine_name = !host.is_empty() && machine_names.iter().any(|name| is_same_name(host, name));
    if is_ip_address(host) || is_same_name(host, "localhost") || is_machine_name {
        return Ok(());
    }
    let is_allowed = match rate_limiter
        .run_job(|controller| controller.plan().config().switch.metrics_hosts.clone())
        .await?
    {
        Some(names) => names.iter().any(|name| is_same_name(host, name)),
        // Browsers always send the header, so a request without it cannot come from DNS rebinding.
        None => !request.headers.contains_key(HOST),
    };
    if is_allowed {
        return Ok(());
    }
    let advice = "Use the switch's address, or add the name to `metrics_hosts` in [switch].";
    // A request that names no host has not been misdirected.
    let status = if host.is_empty() { StatusCode::NOT_FOUND } else { StatusCode::MISDIRECTED_REQUEST };
    Err(HttpReply::from_error(status, &format!("The host {host:?} is not served. {advice}")))
}

/// Returns `host` without a trailing `:PORT`.
fn strip_port(host: &str) -> &str {
    let split = host.rsplit_once(':').filter(|(_, port)| port.bytes().all(|byte| byte.is_ascii_digit()));
    split.map_or(host, |(host, _)| host)
}

/// Returns whether `host` is an IPv4 address, or an IPv6 address in brackets.
fn is_ip_address(host: &str) -> bool {
    match host.strip_prefix('[').and_then(|remainder| remainder.strip_suffix(']')) {
        // A link-local address may be followed by its zone.
        Some(inner) => {
            inner.split_once('%').map_or(inner, |(address, _)| address).parse::<Ipv6Addr>().is_ok()
        }
        None => host.parse::<Ipv4Addr>().is_ok(),
    }
}

/// Compares the DNS names `left` and `right`, ignoring case and trailing dots.
fn is_same_name(left: &str, right: &str) -> bool {
    left.trim_end_matches('.').eq_ignore_ascii_case(right.trim_end_matches('.'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn machine_names_include_search_domains_and_aliases_but_no_other_hosts() {
        let hosts_file =
            "192.0.2.1 shaper.isp.example shaper # old.example\n192.0.2.2 other.example\n# shaper x";
        let mut names = list_machine_names("shaper", hosts_file, "nameserver 192.0.2.53\nsearch lan.example");
        names.sort();
        names.dedup();
        assert_eq!(names, ["shaper", "shaper.isp.example", "shaper.lan.example", "shaper.local"]);
    }
}
