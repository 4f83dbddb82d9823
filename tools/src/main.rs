//! The `fairswitch-lab` command.

/// The switch's allocator, so that the classifier tables of the librte_sched benchmark get the same page size as in
/// the switch.
#[global_allocator]
static ALLOCATOR: fairswitch_cli::allocator::Allocator = fairswitch_cli::allocator::Allocator;

fn main() -> std::process::ExitCode {
    fairswitch_lab::main()
}
