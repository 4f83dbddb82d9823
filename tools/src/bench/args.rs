//! The arguments of `fairswitch-lab bench`.

use std::path::PathBuf;

use fairswitch_sched::Scheduler;
use fairswitch_units::Nanos;

use super::port_profile::PortProfile;
use crate::generator::FrameSizes;

/// The benchmark to run. The hidden values are child processes of other suites.
#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub(super) enum BenchSuite {
    /// Every suite, as one page
    All,
    /// The packet rate of a congested port, compared with librte_sched
    Congested,
    /// Line-rate forwarding on an unshaped port, compared with testpmd and Open vSwitch
    Forward,
    /// The learning bridge, compared with Open vSwitch
    Bridge,
    /// A shaped port that is not congested, compared with testpmd
    Shaped,
    /// IMIX and full frames, compared with testpmd
    Sizes,
    /// The congested rate of two lcores on one port, against one
    Lcores,
    /// TCP between network namespaces, compared with the kernel's bridge with HTB
    Veth,
    /// Live changes and statistics with 65,536 classes
    Control,
    /// The schedulers alone, compared with librte_sched: time and memory, as classes grow
    Scheduler,
    /// The schedulers alone: instructions for a packet
    Instructions,
    /// 50,000 subscribers with ceilings, compared with 500
    Subscribers,
    /// Checking and changing a `[subscribers]` list of 100,000
    Isp,
    /// Latency between memif ports at 10, 50 and 90% load
    Latency,
    /// One run of the scheduler alone, for callgrind to count
    #[value(hide = true)]
    Counted,
    /// The scheduler alone at one number of classes, as JSON
    #[value(hide = true)]
    Timed,
    /// One run of the forwarder around librte_sched, as JSON
    #[value(hide = true)]
    Peer,
}

#[derive(Clone, Debug, clap::Args)]
pub(crate) struct BenchArgs {
    /// The benchmark suite to run
    #[arg(value_enum, default_value = "forward")]
    pub(super) suite: BenchSuite,
    /// The disciplines to measure
    #[arg(long, value_delimiter = ',', value_name = "A,B,C", default_value = "drr")]
    pub(super) scheduler: Vec<Scheduler>,
    /// The numbers of classes for the scheduler alone
    #[arg(long, value_delimiter = ',', value_name = "N,N", default_value = "16,1024,16384,65536", value_parser = clap::value_parser!(u32).range(1..=1 << 17))]
    pub(super) classes: Vec<u32>,
    /// The ports whose congested rate is measured
    #[arg(
        long,
        value_enum,
        value_delimiter = ',',
        value_name = "A,B",
        default_value = "flat,default-buffer,subscribers,many"
    )]
    pub(super) case: Vec<PortProfile>,
    /// The frame sizes on a congested port, which count the FCS, or `imix`
    #[arg(long, value_delimiter = ',', value_name = "A,B", default_value = "64,imix")]
    pub(super) sizes: Vec<FrameSizes>,
    /// The number of runs of each candidate; runs are interleaved
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=100))]
    pub(super) rounds: u32,
    /// How long each run forwards
    #[arg(long, default_value = "2s", value_name = "TIME")]
    pub(super) duration: Nanos,
    /// The file to which `all` writes its page, instead of standard output; the plots go in the same directory
    #[arg(long, value_name = "FILE")]
    pub(super) page: Option<PathBuf>,
    /// A file whose table of main results `all` updates
    #[arg(long, value_name = "FILE", requires = "page")]
    pub(super) readme: Option<PathBuf>,
    /// Where Open vSwitch's packages are unpacked; if they are not, the installed ones are used
    #[arg(long, default_value = "target/unpacked/ovs", value_name = "DIR")]
    pub(super) ovs: PathBuf,
    /// The classes of a counted run are subscribers
    #[arg(long, hide = true)]
    pub(super) ceilings: bool,
    /// Another `fairswitch` program, to be measured alternately with this build. Without reserved hugepages, release c5163f4 is at a
    /// disadvantage in `congested`, since it cannot use transparent ones
    #[arg(long, hide = true, value_name = "FILE")]
    pub(super) baseline: Option<PathBuf>,
    /// The configuration of the librte_sched forwarder, as JSON
    #[arg(long, hide = true)]
    pub(super) job: Option<String>,
}
