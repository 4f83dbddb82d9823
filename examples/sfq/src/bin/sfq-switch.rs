//! `fairswitch`, with one more discipline.

#[global_allocator]
static ALLOCATOR: fairswitch::Allocator = fairswitch::Allocator;

fn main() -> std::process::ExitCode {
    fairswitch_sfq::register();
    fairswitch::main()
}
