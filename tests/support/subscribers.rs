//! Generated subscriber lists.

use std::net::Ipv4Addr;

use super::{paths::resolve_project_path, test_env::TestEnv};

/// Returns the address of the subscriber at index `subscriber`, counting from 100.64.0.0.
pub(crate) fn get_subscriber_address(subscriber: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(0x6440_0000 + subscriber)
}

/// Writes `list.csv` with `subscriber_count` rows, 100 to a site. One subscriber of each site has a download
/// rate of `outlier_mbps`, and the others 20 Mbit/s.
pub(crate) fn write_subscriber_csv(env: &TestEnv, subscriber_count: u32, outlier_mbps: u32) {
    let format_row = |index: u32| {
        format!(
            "s{index},site{},{},{},10,0.001,0.001\n",
            index / 100,
            get_subscriber_address(index),
            if index % 100 == 7 { outlier_mbps } else { 20 }
        )
    };
    env.write_file(
        "list.csv",
        format!(
            "name,site,ip,download,upload,download min,upload min\n{}",
            (0..subscriber_count).map(format_row).collect::<String>()
        ),
    );
}

/// Copies the `subscribers.csv` of release c5163f4 into `env`. Returns that release's `isp.toml`, which builds a class
/// tree from templates, without its `metrics` address.
pub(crate) fn prepare_template_tree(env: &TestEnv) -> String {
    let directory = resolve_project_path("tests/compat/c5163f4/conf");
    env.write_file("subscribers.csv", std::fs::read(directory.join("subscribers.csv")).unwrap());
    std::fs::read_to_string(directory.join("isp.toml")).unwrap().replace("metrics = \"127.0.0.1:9477\"", "")
}
