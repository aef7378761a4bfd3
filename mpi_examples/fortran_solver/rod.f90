! The rod of ../rod.py as an MPI solver in Fortran, behind sparsefr.h. It offers a tangent and no
! other derivative, so sparsefr fills in the rest. Rank 0 owns theta as its last row. Options: "N".
module rod_solver
  use, intrinsic :: iso_c_binding
  implicit none
  private

  real(c_double), parameter :: two_pi = 8 * atan(1d0)
  character(len=2, kind=c_char), target :: parameter_names = "g" // c_null_char
  character(len=2, kind=c_char), target :: objective_names = "T" // c_null_char
  real(c_double), target :: defaults(1) = [0.3d0]

  type, bind(c) :: description
    integer(c_int64_t) :: rows
    real(c_double) :: dt
    type(c_ptr) :: parameters, values, objectives, periods, weights
  end type

  type :: rod
    integer(c_int) :: comm, n, cells, rows
    real(c_double), allocatable :: heater(:), periods(:)
  end type

  interface  ! ring.c
    subroutine ring_place(comm, rank, ranks) bind(c)
      import :: c_int
      integer(c_int), value :: comm
      integer(c_int), intent(out) :: rank, ranks
    end subroutine
    subroutine ring_broadcast(comm, count, values) bind(c)
      import :: c_int, c_double
      integer(c_int), value :: comm, count
      real(c_double), intent(inout) :: values(*)
    end subroutine
    subroutine ring_shift(comm, count, direction, sent, received) bind(c)
      import :: c_int, c_double
      integer(c_int), value :: comm, count, direction
      real(c_double), intent(in) :: sent(*)
      real(c_double), intent(out) :: received(*)
    end subroutine
  end interface

contains

  integer(c_int) function abi_version() bind(c, name="sparsefr_abi_version")
    abi_version = 1
  end function

  integer(c_int) function create(context, comm, options, about) bind(c, name="sparsefr_create")
    type(c_ptr), intent(out) :: context
    integer(c_int), value :: comm
    character(kind=c_char), intent(in) :: options(*)
    type(description), intent(inout) :: about
    type(rod), pointer :: s
    character(len=16) :: text
    integer(c_int) :: rank, ranks, first, n, i

    text = ""
    do i = 1, len(text)
      if (options(i) == c_null_char) exit
      text(i:i) = options(i)
    end do
    read (text, *, iostat=create) n
    call ring_place(comm, rank, ranks)
    if (create == 0 .and. n < ranks) create = 1
    if (create /= 0) return

    allocate (s)
    first = n * rank / ranks
    s%comm = comm
    s%n = n
    s%cells = n * (rank + 1) / ranks - first
    s%rows = s%cells + merge(1, 0, rank == 0)
    s%heater = [(1 + sin(two_pi * i / n), i = first, first + s%cells - 1)]
    s%periods = [(merge(two_pi, 0d0, i > s%cells), i = 1, s%rows)]
    context = c_loc(s)
    about = description(s%rows, 0d0, c_loc(parameter_names), c_loc(defaults), &
                        c_loc(objective_names), c_loc(s%periods), c_null_ptr)
  end function

  subroutine destroy(context) bind(c, name="sparsefr_destroy")
    type(c_ptr), value :: context
    type(rod), pointer :: s
    call c_f_pointer(context, s)
    deallocate (s)
  end subroutine

  ! The row of theta, on every rank.
  function theta_row(s, k, e) result(row)
    type(rod), intent(in) :: s
    integer(c_int), intent(in) :: k
    real(c_double), intent(in) :: e(k, s%rows)
    real(c_double) :: row(k)
    row = e(:, s%rows)
    call ring_broadcast(s%comm, k, row)
  end function

  ! Conduction, and each column's heating by `power`. The halo of all k columns is one message.
  subroutine conduct(s, k, e, power, out)
    type(rod), intent(in) :: s
    integer(c_int), intent(in) :: k
    real(c_double), intent(in) :: e(k, s%rows), power(k)
    real(c_double), intent(inout) :: out(k, s%rows)
    real(c_double) :: padded(k, 0:s%cells + 1)
    integer :: i
    padded(:, 1:s%cells) = e(:, 1:s%cells)
    call ring_shift(s%comm, k, 1, e(:, s%cells), padded(:, 0))
    call ring_shift(s%comm, k, -1, e(:, 1), padded(:, s%cells + 1))
    do i = 1, s%cells
      out(:, i) = 0.5d0 * e(:, i) + 0.1d0 * (padded(:, i - 1) + padded(:, i + 1)) + s%heater(i) * power
    end do
  end subroutine

  integer(c_int) function initial_state(context, seed, out) bind(c, name="sparsefr_initial_state")
    type(c_ptr), value :: context
    integer(c_int64_t), value :: seed
    real(c_double), intent(out) :: out(*)
    type(rod), pointer :: s
    call c_f_pointer(context, s)
    out(:s%rows) = s%periods * (seed + 0.5d0) / 2d0**31
    initial_state = 0
  end function

  integer(c_int) function step(context, p, x, out) bind(c, name="sparsefr_step")
    type(c_ptr), value :: context
    real(c_double), intent(in) :: p(*), x(*)
    real(c_double), intent(out) :: out(*)
    type(rod), pointer :: s
    real(c_double) :: theta(1)
    call c_f_pointer(context, s)
    theta = theta_row(s, 1, x)
    call conduct(s, 1, x, cos(theta), out)
    if (s%rows > s%cells) out(s%rows) = modulo(2 * theta(1) + p(1) * sin(theta(1)), two_pi)
    step = 0
  end function

  integer(c_int) function observe(context, p, x, out) bind(c, name="sparsefr_observe")
    type(c_ptr), value :: context
    real(c_double), intent(in) :: p(*), x(*)
    real(c_double), intent(out) :: out(1)
    type(rod), pointer :: s
    call c_f_pointer(context, s)
    out = sum(x(:s%cells)) / s%n
    observe = 0
  end function

  integer(c_int) function jacobian(context, p, x, k, e, out) bind(c, name="sparsefr_jacobian")
    type(c_ptr), value :: context
    integer(c_int64_t), value :: k
    real(c_double), intent(in) :: p(*), x(*), e(k, *)
    real(c_double), intent(out) :: out(k, *)
    type(rod), pointer :: s
    real(c_double) :: theta(1), turn(k)
    call c_f_pointer(context, s)
    theta = theta_row(s, 1, x)
    turn = theta_row(s, int(k, c_int), e)
    call conduct(s, int(k, c_int), e, -sin(theta(1)) * turn, out)
    if (s%rows > s%cells) out(:, s%rows) = (2 + p(1) * cos(theta(1))) * turn
    jacobian = 0
  end function

end module
