//! Generates bindings to the DPDK that pkg-config finds, and compiles its inline functions.

use std::{env, error::Error, path::PathBuf, process::Command};

const FUNCTIONS: &str = "fs_.*|rte_eal_(init|cleanup|has_hugepages|remote_launch|wait_lcore)\
    |rte_eth_dev_(configure|start|stop|close|info_get|socket_id|get_port_by_name|adjust_nb_rx_tx_desc)\
    |rte_eth_(dev_set_mtu|dev_flow_ctrl_[gs]et|allmulticast_enable)|rte_pktmbuf_linearize\
    |rte_eth_([rt]x_burst|[rt]x_queue_setup|link_get_nowait|promiscuous_(en|dis)able|stats_get|iterator_.*)\
    |rte_pktmbuf_(alloc|alloc_bulk|free|free_bulk|copy|append|prepend|adj|refcnt_update)\
    |rte_mbuf_refcnt_read|rte_mempool_(free|in_use_count)|rte_dev_probe|rte_pdump_(init|uninit)\
    |rte_malloc_heap_(create|memory_add|get_socket)|rte_sched_port_dequeue\
    |rte_(openlog_stream|log_cur_msg_loglevel|strerror|get_tsc_hz|get_main_lcore|get_next_lcore|rdtsc)";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=wrapper.h");
    println!("cargo::rerun-if-changed=unmap.c");
    println!("cargo::rerun-if-changed=peer_sched.h");
    let dpdk = pkg_config::Config::new()
        .atleast_version("22.11")
        .probe("libdpdk")
        .map_err(|error| format!("DPDK 22.11 or later is needed: run `make deps`\n{error}"))?;
    let cflags = compiler_flags()?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let inline = out.join("inline");

    bindgen::builder()
        .header("wrapper.h")
        .clang_args(&cflags)
        .allowlist_function(FUNCTIONS)
        .allowlist_type("fs_.*")
        .allowlist_var("RTE_(ETH|LOG|MBUF|PKTMBUF|MAX|MEMPOOL)_.*")
        .opaque_type("rte_mbuf|rte_mempool|rte_eth_link")
        .prepend_enum_name(false)
        .derive_default(true)
        .derive_debug(false)
        .generate_comments(false)
        .layout_tests(false)
        .wrap_static_fns(true)
        .wrap_static_fns_path(&inline)
        .generate()?
        .write_to_file(out.join("bindings.rs"))?;

    let mut build = cc::Build::new();
    for flag in &cflags {
        build.flag(flag);
    }
    build
        .file(inline.with_extension("c"))
        .file("unmap.c")
        .link_lib_modifier("+whole-archive")
        .include(env::var("CARGO_MANIFEST_DIR")?)
        .opt_level(3)
        .warnings(false)
        .compile("dpdk_inline");
    // The linker drops a shared library that nothing before it needs, so name them again after ours.
    for library in dpdk.libs {
        println!("cargo::rustc-link-lib={library}");
    }
    Ok(())
}

/// The `pkg_config` crate keeps include paths but loses `-include rte_config.h` and `-march`.
fn compiler_flags() -> Result<Vec<String>, Box<dyn Error>> {
    let program = env::var("PKG_CONFIG").unwrap_or_else(|_| "pkg-config".into());
    let output = Command::new(program).args(["--cflags", "libdpdk"]).output()?;
    let flags = String::from_utf8(output.stdout)? + " -D_GNU_SOURCE -DALLOW_EXPERIMENTAL_API";
    Ok(flags.split_whitespace().map(String::from).collect())
}
