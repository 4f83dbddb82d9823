//! Builds a tree, or one branch of a running tree anew.

use std::{collections::HashMap, ops::Range};

use fairswitch_units::{FixedPointTime, Nanos, Time};

use super::{
    Ceiling, Family, Forecast, Gauge, Group, NO_GROUP, Node, Part, Profile, State, Tree, Wheel, wheel,
};
use crate::{
    AnyDiscipline, ClassId, ClassSpec, ClassSpecSource, Discipline, Head, Level, Link, Upcoming,
    parts::{Interner, Table},
};

/// Works out the groups of a tree, from the top down.
struct Builder<'a, S: ?Sized> {
    link: &'a Link,
    classes: &'a S,
    families: &'a [Family],
    /// How late the topmost classes can be served.
    top_stall: Nanos,
    /// The group of each parent's children.
    children: HashMap<ClassId, u32>,
    /// The most bytes that each parent, or one that it is in, is given at a time.
    turns: HashMap<ClassId, u64>,
    profiles: Interner<Profile>,
}

impl<'a, S: ClassSpecSource + ?Sized> Builder<'a, S> {
    fn new(link: &'a Link, classes: &'a S, families: &'a [Family], part: Option<Part>) -> Self {
        Builder {
            link,
            classes,
            families,
            top_stall: part.map_or(Nanos(0), |part| part.stall),
            children: families
                .iter()
                .zip(0..)
                .filter_map(|(family, group)| Some((family.parent?, group)))
                .collect(),
            turns: HashMap::new(),
            profiles: Interner::default(),
        }
    }

    /// Calls `with` on the level of `group` and the turns of its members. The groups above it have been visited.
    fn visit<T>(&mut self, group: usize, with: impl FnOnce(&mut Self, &Level, &[u64]) -> T) -> T {
        let (family, link, classes) = (&self.families[group], self.link, self.classes);
        let above = family.parent.map_or(0, |parent| self.turns[&parent]);
        let stall = family
            .parent
            .map_or(self.top_stall, |parent| classes.get_spec(parent).compute_max_service_lag(link));
        family.as_level(link, classes, (family.fastest(link, classes), stall), |level| {
            let own = (family.scheduler.definition().turns)(level);
            let turns: Vec<u64> = own.into_iter().map(|turn| above.max(turn as u64)).collect();
            let members = family.class_ids.iter().copied().zip(turns.iter().copied());
            self.turns.extend(members.filter(|(class_id, _)| self.children.contains_key(class_id)));
            with(self, level, &turns)
        })
    }

    /// Visits the groups above `group`.
    fn descend_to(&mut self, group: usize) {
        let Some(parent) = self.families[group].parent else { return };
        let above = self.classes.get_spec(parent).parent.map_or(0, |above| self.children[&above] as usize);
        self.descend_to(above);
        self.visit(above, |_, _, _| ());
    }

    /// The discipline of `group`, and the profile of each member.
    fn build(&mut self, group: usize) -> (AnyDiscipline, Vec<u32>) {
        let family = &self.families[group];
        self.visit(group, |builder, level, turns| {
            let profile = |((class_id, class), &turn): ((&ClassId, &ClassSpec), &u64)| {
                let profile = Profile {
                    group: group as u32,
                    children: builder.children.get(class_id).copied().unwrap_or(NO_GROUP),
                    ceiling: class.max_rate.map(|rate| Ceiling::new(rate, class, builder.link, turn)),
                };
                builder.profiles.intern(profile)
            };
            (
                family.scheduler.build(level),
                family.class_ids.iter().zip(level.classes).zip(turns).map(profile).collect(),
            )
        })
    }
}

/// New disciplines and ceilings for the classes under one parent, which stay the same classes in the same places.
pub struct Branch {
    /// Each group's index, its discipline, and its members' indices into `profiles`.
    groups: Vec<(u32, AnyDiscipline, Vec<u32>)>,
    profiles: Vec<Profile>,
}

impl Branch {
    /// The lcore visits each class of a branch. For more than these, a new tree costs it less.
    pub const MAX_CLASSES: usize = 4096;

    /// The branch of the families in `range`, which are a parent's and all below it. The rest is as for [`Tree::new`].
    pub fn new(
        link: &Link,
        classes: &(impl ClassSpecSource + ?Sized),
        families: &[Family],
        range: Range<usize>,
        part: Option<Part>,
    ) -> Self {
        let mut builder = Builder::new(link, classes, families, part);
        builder.descend_to(range.start);
        let group = |group| {
            let (discipline, profiles) = builder.build(group);
            (group as u32, discipline, profiles)
        };
        Branch { groups: range.map(group).collect(), profiles: builder.profiles.into_vec() }
    }

    /// How many different sets of settings its classes have. Those that it replaces are not used again.
    pub fn size(&self) -> usize {
        self.profiles.len()
    }

    /// The most that the sizes of all branches may come to, if so many `classes` can be in one.
    pub fn room(classes: usize) -> usize {
        64 + classes / 8
    }

    /// The same for a tree of `families`. The topmost is in no branch, and nor is one that is too large for any.
    pub fn compute_capacity(families: &[Family]) -> usize {
        let sizes =
            families.iter().filter(|family| family.parent.is_some()).map(|family| family.class_ids.len());
        sizes.filter(|&size| size <= Self::MAX_CLASSES).reduce(|sum, size| sum + size).map_or(0, Self::room)
    }
}

impl Tree {
    /// The tree of a port's `classes`. `families` has each parent's after the one that the parent is in. The
    /// tree of a shard is also given its `part` of the link.
    pub fn new(
        link: &Link,
        classes: &(impl ClassSpecSource + ?Sized),
        families: &[Family],
        part: Option<Part>,
    ) -> Self {
        let idle = Node {
            paid_at: FixedPointTime::default(),
            profile: 0,
            place: 0,
            below: wheel::NONE,
            cost: 0,
            state: State::Idle,
            is_in_wheel: false,
        };
        let (mut builder, mut nodes) =
            (Builder::new(link, classes, families, part), Table::filled(idle, classes.class_count()));
        let group = |(group, family): (usize, &Family)| {
            let (discipline, profiles) = builder.build(group);
            for ((&class_id, profile), place) in family.class_ids.iter().zip(profiles).zip(0..) {
                (nodes[class_id].place, nodes[class_id].profile) = (place, profile);
            }
            Group {
                discipline,
                class_ids: family.class_ids.iter().copied().collect(),
                parent: family.parent,
                active: 0,
                has_only_leaves: family
                    .class_ids
                    .iter()
                    .all(|class_id| !builder.children.contains_key(class_id)),
            }
        };
        let groups = families.iter().enumerate().map(group).collect();
        let gauge = part.map(|part| {
            builder.visit(0, |_, level, _| Box::new(Gauge::new(families[0].scheduler, level, part)))
        });
        let (profiles, spare) = (builder.profiles.into_vec(), Branch::compute_capacity(families));
        let unused = Profile { group: 0, children: NO_GROUP, ceiling: None };
        Self {
            nodes,
            used_profiles: profiles.len() as u32,
            profiles: profiles.into_iter().chain(std::iter::repeat_n(unused, spare)).collect(),
            groups,
            throttled: Wheel::new(),
            heads: Table::filled(
                Head::default(),
                if families[0].scheduler.can_nest() { 0 } else { classes.class_count() },
            ),
            last_group: 0,
            forecast: Forecast::new(families.len()),
            upcoming: Upcoming::default(),
            full_frame: link.full_frame_cost,
            gauge,
        }
    }

    /// Puts `branch` in force without allocating, and leaves the old disciplines in it. `head_of` gives the head of a
    /// leaf that has packets. No class is left with more debt to its ceiling than the new one allows.
    ///
    /// # Panics
    /// If the branches so far exceed [`Branch::room_in`] its families.
    pub fn graft(&mut self, branch: &mut Branch, head_of: impl Fn(ClassId) -> Option<Head>, now: Time) {
        let first = self.used_profiles;
        (*self.profiles)[first as usize..][..branch.size()].copy_from_slice(&branch.profiles);
        self.used_profiles += branch.size() as u32;
        for (index, discipline, profiles) in &mut branch.groups {
            let group = &mut self.groups[*index];
            std::mem::swap(discipline, &mut group.discipline);
            for (&class_id, &profile) in group.class_ids.iter().zip(&*profiles) {
                let node = &mut self.nodes[class_id];
                node.profile = first + profile;
                let most_owed = self.profiles[node.profile]
                    .ceiling
                    .map(|ceiling| ceiling.most_owed(self.full_frame, now));
                if let Some(most) = most_owed.filter(|&most| most < node.paid_at.floor()) {
                    node.paid_at = most.into();
                }
                if node.state == State::Active {
                    let head = head_of(class_id).unwrap_or(Head::with_cost(self.full_frame));
                    group.discipline.activate(node.place, &head, now);
                }
            }
        }
    }
}
