use fairswitch_units::{Nanos, Rate, Time};
use rand::{Rng, SeedableRng, seq::IndexedRandom};
use rand_pcg::Pcg64;

use crate::{
    ClassId, ClassSpec, Contract, Decision, Discipline, Family, Head, Level, Link, Scheduler, Service,
    Sharing, Tree, Turn, Upcoming,
};

/// The classes below the first of these may be parents. The others are leaves.
const PARENTS: u32 = 6;
const CLASSES: u32 = 24;

fn random_class(class_id: ClassId, parents: u32, link: &Link, random: &mut Pcg64) -> ClassSpec {
    let weight = *[0.0, 0.5, 1.0, 1.0, 1.0, 3.0, 4.0, 4.0, 60.0].choose(random).unwrap();
    let burst = random.random_range(0..3) * 4000;
    // Each parent has a leaf. Any other class is topmost, or under a parent that comes before it.
    let own = class_id.checked_sub(PARENTS).filter(|&parent| parent < parents);
    ClassSpec {
        is_parent: class_id < parents,
        parent: own.or_else(|| random.random_range(0..=class_id.min(parents)).checked_sub(1)),
        priority: random.random_range(0..3),
        max_rate: random.random_bool(0.4).then(|| Rate(random.random_range(2_000_000..600_000_000))),
        contract: random.random_bool(0.3).then_some(Contract { rate: Rate(1_000_000), burst }),
        burst,
        ..ClassSpec::with_weight(weight, link)
    }
}

/// Two equal random trees, which may be those of shards.
fn twins(random: &mut Pcg64) -> [Tree; 2] {
    let quantum = *[None, Some(64), Some(1538), Some(20_000)].choose(random).unwrap();
    let (link, parents) =
        (Link { quantum, ..Link::ethernet(Rate(1_000_000_000)) }, random.random_range(0..=PARENTS));
    let classes: Vec<ClassSpec> = (0..CLASSES).map(|id| random_class(id, parents, &link, random)).collect();
    let family = |parent: Option<ClassId>| {
        // The last does not nest, and makes a tree keep the heads of its throttled classes.
        let names = ["drr", "drr", "drr", "priority", "priority", "gfq", "wf2q+", "scfq", "wrr"];
        let name = names[..names.len() - usize::from(parent.is_some())].choose(random).unwrap();
        let class_ids = (0..CLASSES).filter(|&id| classes[id as usize].parent == parent).collect();
        Family { parent, scheduler: name.parse().unwrap(), class_ids }
    };
    let families: Vec<Family> = [None].into_iter().chain((0..parents).map(Some)).map(family).collect();
    let topmost: Vec<ClassSpec> = classes.iter().filter(|class| class.parent.is_none()).cloned().collect();
    let sharing = Sharing {
        scheduler: families[0].scheduler,
        level: &Level::new(link, &topmost),
        owners: &vec![0; topmost.len()],
        count: 1,
        implicit: random.random_bool(0.5).then_some(0),
    };
    let part = random.random_bool(0.3).then(|| sharing.part(0));
    [(); 2].map(|()| Tree::new(&link, &classes, &families, part))
}

/// Queues with their heads last, and what a burst has taken from them.
#[derive(Clone)]
struct Port {
    queues: Vec<Vec<Head>>,
    sent: Vec<ClassId>,
    room: usize,
}

impl Service for Port {
    fn is_full(&self) -> bool {
        self.sent.len() == self.room
    }

    fn prefetch(&self, class_id: ClassId) {
        assert!((class_id as usize) < self.queues.len());
    }

    fn send(&mut self, class_id: ClassId, turn: Turn) -> (u32, Option<Head>) {
        let (queue, mut sent) = (&mut self.queues[class_id as usize], 0);
        while self.sent.len() < self.room
            && let Some(head) = queue.pop_if(|head| sent == 0 || turn.can_send(sent, head.cost))
        {
            self.sent.push(class_id);
            sent += head.cost;
        }
        (sent, queue.last().copied())
    }
}

impl Port {
    /// Fills a burst from `tree`, and returns how often that was asked from the top.
    fn fill(&mut self, tree: &mut Tree, by_visits: bool, now: Time) -> usize {
        let mut choices = 0;
        while !self.is_full()
            && let Decision::Send(class_id) = tree.peek(now)
        {
            if !(by_visits && tree.visit_siblings(class_id, self, now)) {
                let (sent, next) = self.send(class_id, Turn::ONE_PACKET);
                tree.dequeued(class_id, sent, next.as_ref(), now);
            }
            choices += 1;
        }
        choices
    }
}

#[test]
fn a_visit_sends_what_would_be_sent_packet_by_packet() {
    let mut saved = 0;
    for seed in 0..300 {
        let mut random = Pcg64::seed_from_u64(seed);
        let ([mut whole, mut single], mut now) = (twins(&mut random), Time::ZERO);
        let mut port = Port { queues: vec![Vec::new(); CLASSES as usize], sent: Vec::new(), room: 0 };
        for _ in 0..1000 {
            now = now + Nanos(random.random_range(0..30_000));
            let class_id: ClassId = random.random_range(PARENTS..CLASSES);
            for _ in 0..random.random_range(0..20) {
                let head = Head::with_cost(*[84, 84, 84, 300, 1538].choose(&mut random).unwrap());
                if port.queues[class_id as usize].is_empty() {
                    [&mut whole, &mut single]
                        .into_iter()
                        .for_each(|tree| tree.activate(class_id, &head, now));
                }
                port.queues[class_id as usize].insert(0, head);
            }
            let (victim, both) = (random.random_range(PARENTS..CLASSES), [&mut whole, &mut single]);
            let is_dropped = random.random_bool(0.2) && port.queues[victim as usize].pop().is_some();
            let gap = random.random_bool(0.3).then(|| random.random_range(0..1 << 24));
            for tree in both {
                if is_dropped {
                    tree.head_dropped(victim, port.queues[victim as usize].last(), now);
                }
                gap.into_iter().for_each(|gap| tree.limit_turn(Some(gap)));
            }
            (port.room, port.sent) = (random.random_range(1..33), Vec::new());
            let mut twin = port.clone();
            saved += twin.fill(&mut single, false, now) - port.fill(&mut whole, true, now);
            assert_eq!(port.sent, twin.sent, "{seed}");
        }
    }
    assert!(saved > 100_000, "{saved}");
}

#[test]
fn nearly_every_turn_is_foreseen_shortly_before_it_whatever_the_packets_cost() {
    const AHEAD: usize = 64;
    let link = Link::ethernet(Rate(1_000_000_000));
    for (parents, costs) in [(20, &[84][..]), (20, &[84, 84, 614, 1538]), (20, &[1538]), (1, &[84, 1538])] {
        let class = |class_id| ClassSpec {
            is_parent: class_id < parents,
            parent: (class_id >= parents).then_some(class_id % parents),
            ..ClassSpec::with_weight(1.0, &link)
        };
        let classes: Vec<ClassSpec> = (0..10_000).map(class).collect();
        let family = |parent| Family {
            parent,
            scheduler: Scheduler::DEFAULT,
            class_ids: (0..10_000).filter(|&id| classes[id as usize].parent == parent).collect(),
        };
        let families: Vec<Family> = [None].into_iter().chain((0..parents).map(Some)).map(family).collect();
        let (mut tree, mut random) = (Tree::new(&link, &classes, &families, None), Pcg64::seed_from_u64(1));
        let mut port = Port { queues: vec![Vec::new(); classes.len()], sent: Vec::new(), room: 32 };
        for (queue, class_id) in port.queues.iter_mut().zip(0..).skip(parents as usize) {
            queue.extend((0..40).map(|_| Head::with_cost(*costs.choose(&mut random).unwrap())));
            tree.activate(class_id, queue.last().unwrap(), Time::ZERO);
        }
        let (mut upcoming, mut named_at, mut in_time) = (Upcoming::default(), vec![0; classes.len()], 0);
        for burst in 0..3000 {
            port.fill(&mut tree, true, Time::ZERO);
            let leads = port.sent.drain(..).map(|class_id| burst - named_at[class_id as usize]);
            in_time += leads.filter(|lead| burst >= 2000 && (2..24).contains(lead)).count();
            tree.foresee(AHEAD, &mut upcoming);
            upcoming.take_all().iter().for_each(|&class_id| named_at[class_id as usize] = burst);
        }
        assert!(in_time > 1000 * 32 * 9 / 10, "{parents} parents, {costs:?}: {in_time}");
    }
}
