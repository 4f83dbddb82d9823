//! Generates the classes of subscribers under sites, each subscriber with a `max_rate`.

use std::{fmt::Write, fs};

use anyhow::Result;

use super::load::{PcapLoad, get_class_address};

/// The number of parent classes, over which subscribers are distributed round-robin.
pub(super) const SITE_COUNT: u32 = 20;

/// Returns the `max_rate` of each of `subscriber_count` subscribers. The sum is 12.5 Gbit/s, so at a load of 10 Gbit/s
/// most packets are subject to their ceiling.
pub(super) fn compute_ceiling_bps(subscriber_count: u32) -> u64 {
    12_500_000_000 / u64::from(subscriber_count)
}

fn format_site_classes() -> String {
    (0..SITE_COUNT).map(|site| format!("[[port.class]]\nname = 'site{site}'\n")).collect()
}

/// Returns the TOML of `subscriber_count` subscribers and their sites, for the scheduler-only workload.
pub(super) fn format_subscriber_classes(subscriber_count: u32) -> String {
    let mut text = String::new();
    for class in 0..subscriber_count {
        let address = get_class_address(class);
        let site = class % SITE_COUNT;
        let rate = compute_ceiling_bps(subscriber_count);
        let _ = writeln!(
            text,
            "[[port.class]]\nname = 'c{class}'\nmatch.dst_ip = '{address}'\nparent = 'site{site}'\nmax_rate = '{rate}bit'"
        );
    }
    text + &format_site_classes()
}

/// Writes a CSV file of `subscriber_count` subscribers in the directory of `load`, and returns the TOML of the sites
/// and of a template that reads it. `get_ceiling_bps` gives each subscriber's `max_rate`, and `keys` is added to the
/// template.
pub(super) fn prepare_csv_classes(
    load: &PcapLoad,
    subscriber_count: u32,
    get_ceiling_bps: impl Fn(u32) -> u64,
    keys: &str,
) -> Result<String> {
    let mut csv = String::from("name,address,site,rate\n");
    for class in 0..subscriber_count {
        writeln!(
            csv,
            "subscriber-{class},{},site{},{}",
            get_class_address(class),
            class % SITE_COUNT,
            get_ceiling_bps(class)
        )?;
    }
    fs::write(load.join_path("subscribers.csv"), csv)?;
    let template = "[[port.class]]\neach.csv = 'subscribers.csv'\nname = '{name}'\nmatch.dst_ip = '{address}'\n\
                    parent = '{site}'\nmax_rate = '{rate}bit'\n";
    Ok(format!("{template}{keys}{}", format_site_classes()))
}
