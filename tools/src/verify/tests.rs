//! Tests of `verify`, and of every discipline's guarantees on randomly generated ports.
use std::{collections::BTreeMap, ops::Range};

use fairswitch_pipelines::{Config, Plan};
use fairswitch_sched::Scheduler;
use rand::{SeedableRng, seq::IndexedRandom};

use super::{
    adversarial::PacketBudget,
    port::{ClassUnderTest, PortUnderTest},
    random,
    trial_set::{ClassSelection, run_seeded_trial, run_trial_set},
};
use crate::scenario::{Network, Scenario};

const QUICK_PACKET_BUDGET: PacketBudget = PacketBudget { min_packets: 1e4, max_packets: 1.5e5 };

fn try_build_plan(text: &str) -> Option<Plan> {
    Plan::new(Config::parse(text).unwrap_or_else(|error| panic!("{error}\n{text}")), 0).ok()
}

/// Returns the name of a class whose guaranteed rate is reduced to fit a buffer size that the configuration `text`
/// leaves at its default. No trial detects this, because a reduced guarantee is still met. Only the backlog that
/// `delay` allows, and the bursts and rounds of very many classes, may exceed a default buffer.
fn find_buffer_limited_class<'a>(tested_port: &'a PortUnderTest, text: &str) -> Option<&'a str> {
    let is_exempt = ["buffer", "quantum"].iter().any(|key| text.contains(&format!("\n{key} = ")))
        || (tested_port.buffer_packets > 1 << 18
            && (tested_port.classes.len() > 200
                || tested_port.classes.iter().any(|class| class.drops_late_packets)));
    let is_lowered = |class: &&ClassUnderTest| {
        class.guarantee.limited_by.as_ref().is_some_and(|cause| cause.contains("`buffer`"))
    };
    if is_exempt {
        return None;
    }
    tested_port.classes.iter().find(is_lowered).map(|class| class.name.as_str())
}

fn select_scheduler(seed: u64) -> Scheduler {
    let schedulers: Vec<Scheduler> = Scheduler::all().collect();
    schedulers[seed as usize % schedulers.len()]
}

/// `FAIRSWITCH_SCHEDULERS` is a list such as `elf,cif-q`. With it, the seeds of the other disciplines are skipped.
fn is_seed_selected(seed: &u64) -> bool {
    let Ok(names) = std::env::var("FAIRSWITCH_SCHEDULERS") else { return true };
    names.split(',').any(|name| name.parse::<Scheduler>().unwrap() == select_scheduler(*seed))
}

/// Verifies the port that `seed` generates. Returns its discipline, and the number of tested classes or a description
/// of the violation.
fn verify_random_port(seed: u64) -> (Scheduler, Result<usize, String>) {
    let scheduler = select_scheduler(seed);
    let mut rng = rand_pcg::Pcg64::seed_from_u64(seed);
    // Regenerate a port that fails admission or has no guarantee.
    let guarantees_any =
        |(plan, _): &(Plan, String)| !PortUnderTest::new(plan, 0).list_guaranteed_classes().is_empty();
    let mut admitted = (0..1000)
        .map(|_| random::generate_port_config(scheduler, &mut rng))
        .filter_map(|text| Some((try_build_plan(&text)?, text)));
    let (plan, text) =
        admitted.find(guarantees_any).unwrap_or_else(|| panic!("{scheduler} guarantees nothing"));
    let tested_port = PortUnderTest::new(&plan, 0);
    if let Some(class) = find_buffer_limited_class(&tested_port, &text) {
        let path = std::env::temp_dir().join(format!("fairswitch-violation-{seed}.toml"));
        std::fs::write(&path, text).unwrap();
        let message = format!("the default buffer lowers the rate of class {class:?}");
        return (scheduler, Err(format!("{scheduler}: {message}: see {}", path.display())));
    }
    let single = ClassSelection::Single(*tested_port.list_guaranteed_classes().choose(&mut rng).unwrap());
    let mut tested = vec![false; tested_port.classes.len()];
    for trial in [2 * seed, 2 * seed + 1] {
        let selection = *[
            single,
            single,
            ClassSelection::SampleOneIn(1),
            ClassSelection::SampleOneIn(2),
            ClassSelection::SampleOneIn(10),
        ]
        .choose(&mut rng)
        .unwrap();
        let result = run_seeded_trial(&tested_port, selection, QUICK_PACKET_BUDGET, trial).unwrap();
        if let Some(violation) = result.violation {
            let path = std::env::temp_dir().join(format!("fairswitch-violation-{seed}.toml"));
            std::fs::write(&path, violation.format_scenario(&tested_port).unwrap()).unwrap();
            let classes = tested_port.classes.len();
            return (
                scheduler,
                Err(format!("{scheduler}, {classes} classes: {}: see {}", violation.message, path.display())),
            );
        }
        tested
            .iter_mut()
            .zip(result.observations)
            .for_each(|(tested, observation)| *tested |= observation.is_tested());
    }
    (scheduler, Ok(tested.into_iter().filter(|&tested| tested).count()))
}

/// Returns the range in `FAIRSWITCH_SEEDS`, such as `0..20000`, or by default 20 seeds for each discipline.
fn read_seed_range() -> Range<u64> {
    let Ok(range) = std::env::var("FAIRSWITCH_SEEDS") else { return 0..20 * Scheduler::all().count() as u64 };
    let (first, end) = range.split_once("..").expect("FAIRSWITCH_SEEDS is a range such as 0..20000");
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn random_ports_meet_all_guarantees() {
    let seeds: Vec<u64> = read_seed_range().filter(is_seed_selected).collect();
    let results =
        crate::parallel::map_jobs("Random ports", seeds.len(), |index| Ok(verify_random_port(seeds[index])))
            .unwrap();
    // By discipline: the number of ports, of ports with a tested class, and of tested classes.
    let mut counts: BTreeMap<&str, [usize; 3]> = BTreeMap::new();
    let mut violations = Vec::new();
    for (scheduler, result) in results {
        let tested = result.unwrap_or_else(|violation| {
            violations.push(violation);
            1
        });
        let [ports, tested_ports, classes] = counts.entry(scheduler.name()).or_default();
        *ports += 1;
        *tested_ports += usize::from(tested > 0);
        *classes += tested;
    }
    println!(
        "{} classes were tested: {counts:?}",
        counts.values().map(|[.., classes]| classes).sum::<usize>()
    );
    violations.sort();
    assert!(violations.is_empty(), "{} violations:\n{}", violations.len(), violations.join("\n"));
    for (scheduler, [ports, tested_ports, classes]) in counts {
        assert!(
            10 * tested_ports >= 7 * ports && 10 * classes >= 7 * ports,
            "too few classes were tested under {scheduler}"
        );
    }
}

/// Checks the guarantees of `dmgfq` against the data path of `priority-fifo`.
#[test]
fn guarantee_violation_is_detected_and_reproduced_by_scenario() {
    let text = |scheduler| {
        format!(
            "[[port]]\nname = 'p'\nrate = '20Mbit'\nscheduler = '{scheduler}'\n\
             [[port.class]]\nname = 'voice'\nmatch.dscp = 'ef'\nmin_rate = '2Mbit'\ndelay = '20ms'\n"
        )
    };
    let correct_plan = try_build_plan(&text("dmgfq")).unwrap();
    let mismatched_plan = try_build_plan(&text("priority-fifo")).unwrap();
    assert!(
        run_trial_set(&PortUnderTest::new(&correct_plan, 0), QUICK_PACKET_BUDGET, 1)
            .unwrap()
            .violation
            .is_none()
    );
    let tested_port = PortUnderTest { plan: &mismatched_plan, ..PortUnderTest::new(&correct_plan, 0) };
    let result = run_trial_set(&tested_port, QUICK_PACKET_BUDGET, 1).unwrap();
    assert!(result.format_table(&tested_port).contains("BROKEN"));

    let violation = result.violation.unwrap();
    let scenario = Scenario::parse(&violation.format_scenario(&tested_port).unwrap()).unwrap();
    let run = crate::sim::run_simulation(&Network::new(&scenario, None).unwrap()).unwrap();
    let voice = &run.switches[0].ports[0].classes[0];
    assert!(violation.message.contains("class \"voice\"") && voice.delay_ns.max > 20_000_000, "{voice:?}");
}
