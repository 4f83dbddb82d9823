//! The `fairswitch` command.

#[global_allocator]
static ALLOCATOR: fairswitch::Allocator = fairswitch::Allocator;

fn main() -> std::process::ExitCode {
    fairswitch::main()
}
