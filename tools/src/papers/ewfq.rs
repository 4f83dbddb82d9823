//! Tufail and Cousin's paper on extended WFQ, and its companion on enhanced WFQ.

use anyhow::{Result, ensure};
use fairswitch_units::Time;
use rand::{Rng, SeedableRng};

use super::{
    claim::ClaimRow,
    experiment::{Experiment, ExperimentResults},
    variants::{SEED_COUNT, ScenarioFile, scenario},
};
use crate::{
    model::SwitchModel,
    plot::{Axis, Chart, DataPoint, SeriesStyle},
    scenario::{Network, Scenario},
    sweep::MeanEstimate,
    traffic::TrafficMultiplexer,
};

pub(super) const EXPERIMENTS: &[Experiment] = &[Experiment {
    name: "ewfq",
    title: "EWFQ, service orders and spacing",
    scenario: scenario!("ewfq-order.toml"),
    remarks: "Six backlogged classes weighted 1, 2, 2, 1, 2, 2. Quality variation (eq. 19, taken round the cycle) is the mean over \
              all 1,237 sets of six whole weights with no common factor, a sum up to 26 and no share above a half. The paper's \
              values are in a lost figure. Our `wf2q` gives ties to the heaviest class; the other two kinds of WF2Q are a slot \
              model in the lab. EWFQ beats a WF2Q that breaks ties badly or at random, but not the best one.",
    run: run_service_order,
}];

/// The weights of the six classes.
type Weights = [usize; 6];

/// Returns the zero-based class indices that `scheduler` serves in its second cycle, with `weights` substituted in
/// `file`.
fn record_service_cycle(file: ScenarioFile, scheduler: &str, weights: Weights) -> Result<Vec<usize>> {
    let mut pieces = file.text.split("weight = ");
    let start = pieces.next().unwrap_or_default().to_owned();
    let text = pieces
        .zip(weights)
        .fold(start, |text, (piece, weight)| format!("{text}weight = {weight}{}", &piece[1..]));
    let scenario = Scenario::parse(&text)?;
    let network = Network::new(&scenario, Some(scheduler.parse().map_err(anyhow::Error::msg)?))?;
    let mut model = SwitchModel::new(&network.plans[0]);
    let mut traffic = TrafficMultiplexer::new(&network)?;
    let mut served = Vec::new();
    while let Some((_, frame)) = traffic.pop_due_frame(Time::NEVER)? {
        model.receive(0, frame, Time::ZERO);
    }
    let length: usize = weights.iter().sum();
    while served.len() < 2 * length {
        model.transmit(model.next_tx_time(), |_, frame| served.push(usize::from(frame.label.stream_id)));
    }
    Ok(served.split_off(length))
}

/// Returns one service cycle of WF2Q with equal packet sizes. Ties in finish time go to the class with the lowest
/// `rank(weight)`.
fn simulate_wf2q(weights: Weights, mut rank: impl FnMut(usize) -> u32) -> Vec<usize> {
    let length = weights.iter().sum::<usize>();
    let mut sent = [0; 6];
    let serve = |slot: usize| {
        let started = (0..6).filter(|&class| sent[class] * length <= slot * weights[class]);
        let keyed = started
            .map(|class| ((sent[class] + 1) as f64 / weights[class] as f64, rank(weights[class]), class));
        let class = keyed.min_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1))).map_or(0, |first| first.2);
        sent[class] += 1;
        class
    };
    (0..length).map(serve).collect()
}

/// Returns the paper's eq. 19 for `cycle`: the mean relative deviation of each class's gaps from even spacing.
fn compute_quality_variation(cycle: &[usize]) -> f64 {
    let compute_class_variation = |class: usize| {
        let slots: Vec<usize> = (0..cycle.len()).filter(|&slot| cycle[slot] == class).collect();
        let ideal_gap = cycle.len() as f64 / slots.len() as f64;
        let gaps = slots
            .iter()
            .zip(slots[1..].iter().copied().chain([slots[0] + cycle.len()]))
            .map(|(slot, next)| (next - slot) as f64);
        gaps.map(|gap| (gap - ideal_gap).abs() / ideal_gap).sum::<f64>() / slots.len() as f64
    };
    (0..6).map(compute_class_variation).sum::<f64>() / 6.0
}

/// Returns every descending set of six weights with no common factor, a sum of at most 26 and no share above a half.
fn enumerate_weight_sets() -> Vec<Weights> {
    let mut sets = vec![Vec::new()];
    for _ in 0..6 {
        let extend_set = |set: &Vec<usize>| {
            let max_weight = set.last().copied().unwrap_or(13).min(26 - set.iter().sum::<usize>());
            let set = set.clone();
            (1..=max_weight).map(move |weight| [&set[..], &[weight]].concat())
        };
        sets = sets.iter().flat_map(extend_set).collect();
    }
    let is_valid_set = |set: &Weights| {
        2 * set[0] <= set.iter().sum() && (2..=4).all(|factor| set.iter().any(|weight| weight % factor != 0))
    };
    sets.into_iter().filter_map(|set| set.try_into().ok()).filter(is_valid_set).collect()
}

/// Checks the papers' service orders, and compares the quality variation of EWFQ and WF2Q.
fn run_service_order(file: ScenarioFile) -> Result<ExperimentResults> {
    let mut rows = Vec::new();
    for (scheduler, paper) in [("ewfq", "2 3 5 6 1 2 4 3 5 6"), ("ewfq-enhanced", "2 3 5 6 1 2 3 5 6 4")] {
        let classes = record_service_cycle(file, scheduler, [1, 2, 2, 1, 2, 2])?;
        let measured = classes.iter().map(|class| (class + 1).to_string()).collect::<Vec<_>>().join(" ");
        rows.push(
            ClaimRow::new(format!("Order of `{scheduler}`"), paper, &measured)
                .with_verdict(measured == paper),
        );
    }
    let sets = enumerate_weight_sets();
    ensure!(sets.len() == 1237, "there are {} sets of weights", sets.len());
    let mean = |order: &mut dyn FnMut(Weights) -> Result<Vec<usize>>| {
        Ok(sets.iter().map(|&set| Ok(compute_quality_variation(&order(set)?))).sum::<Result<f64>>()?
            / sets.len() as f64)
    };
    // A deterministic result is identical on every seed.
    let repeat_for_seeds =
        |value: Result<f64>| value.map(|value| MeanEstimate::from_iter([value; SEED_COUNT]));
    let measure_data_path =
        |scheduler| repeat_for_seeds(mean(&mut |set| record_service_cycle(file, scheduler, set)));
    let random_tie_variations = (1..=SEED_COUNT as u64).map(|seed| {
        let mut rng = rand_pcg::Pcg64::seed_from_u64(seed);
        mean(&mut |set| Ok(simulate_wf2q(set, |_| rng.random())))
    });
    let variations = [
        ("ewfq", measure_data_path("ewfq")?),
        ("ewfq-enhanced", measure_data_path("ewfq-enhanced")?),
        ("wf2q", measure_data_path("wf2q")?),
        (
            "WF2Q with ties to the lightest",
            repeat_for_seeds(mean(&mut |set| Ok(simulate_wf2q(set, |weight| weight as u32))))?,
        ),
        ("WF2Q with random ties", random_tie_variations.collect::<Result<MeanEstimate>>()?),
    ];
    for (better, worse) in [(1, 0), (0, 2), (0, 3), (0, 4)] {
        let description =
            format!("Quality variation of {} and of {}", variations[better].0, variations[worse].0);
        rows.push(ClaimRow::from_less_than(
            description,
            "less for the first",
            [better, worse].map(|index| variations[index].1.clone()),
            4,
        ));
    }
    let mut chart = Chart::new(
        "Spacing over 1,237 sets of weights",
        Axis::categorical("", [""]),
        Axis::linear("quality variation"),
    );
    for (series_index, (name, variation)) in variations.iter().enumerate() {
        chart.add_series(
            *name,
            series_index,
            SeriesStyle::Grouped,
            [DataPoint::from_estimate(0.0, variation, 1.0)],
        );
    }
    Ok(ExperimentResults { rows, charts: vec![chart] })
}
