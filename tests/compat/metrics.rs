//! The Prometheus series of each release still exist.

use std::{
    collections::{BTreeMap, BTreeSet},
    io::{Read, Write},
    net::TcpStream,
};

use super::release::RELEASES;
use crate::support::{BackgroundProcess, TestEnv};

/// This series has samples only after an lcore has stalled.
const VIOLATIONS_SERIES: &str = "fairswitch_class_broken_promises_total";

/// The names of the labels of each series in `metrics`, whose labels' values have no commas.
fn parse_label_names(metrics: &str) -> BTreeMap<&str, BTreeSet<&str>> {
    let mut label_names: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
    for line in metrics.lines().filter(|line| line.starts_with("fairswitch_")) {
        let (name, labels_text) = line.split_once(['{', ' ']).unwrap();
        label_names
            .entry(name)
            .or_default()
            .extend(labels_text.split(',').filter_map(|pair| Some(pair.split_once('=')?.0)));
    }
    label_names
}

/// Returns the full HTTP response of `switch` to `GET /metrics`.
fn scrape_metrics(switch: &BackgroundProcess) -> String {
    switch.wait_for_log("/metrics");
    let address = switch.log().split_once("http://").unwrap().1.split_once('/').unwrap().0.to_owned();
    let mut stream = TcpStream::connect(address).unwrap();
    stream.write_all(b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    let mut metrics = String::new();
    stream.read_to_string(&mut metrics).unwrap();
    metrics
}

#[test]
fn metric_names_types_and_labels_are_preserved() {
    for release in RELEASES {
        let env = TestEnv::new_shared();
        let switch = release.start_switch(&env);
        let metrics = scrape_metrics(&switch);
        switch.stop();

        let released = release.read_text("metrics.txt");
        for declaration in
            released.lines().filter(|line| line.starts_with("# TYPE") && !line.contains(VIOLATIONS_SERIES))
        {
            assert!(metrics.lines().any(|line| line == declaration), "{declaration:?} is missing: {metrics}");
        }
        let current = parse_label_names(&metrics);
        let expected = parse_label_names(&released);
        assert!(expected.len() >= 25, "{expected:?}");
        for (name, expected_labels) in expected {
            let is_preserved = current
                .get(name)
                .map_or(name == VIOLATIONS_SERIES, |labels| labels.is_superset(&expected_labels));
            assert!(is_preserved, "{name} {expected_labels:?}: {metrics}");
        }
    }
}
