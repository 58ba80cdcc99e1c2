! The controller on its own model. `closed_loop_fortran [SAMPLES]` prints each move's time, status, inputs and state.
program closed_loop
  use, intrinsic :: iso_fortran_env, only: error_unit
  use nmpc_api
  implicit none
  integer(c_int8_t), allocatable :: controller(:), plant(:)
  real(c_double) :: state(0:NMPC_STATES - 1), inputs(0:NMPC_INPUTS - 1), now
  integer(c_int) :: status, i
  integer :: samples, k
  character(len=20) :: argument
@if ekf
  integer(c_int8_t), allocatable :: ekf(:)
  real(c_double) :: readings(0:NMPC_READINGS - 1)

  allocate (ekf(nmpc_ekf_size()))
  call nmpc_ekf_init(ekf)
@else

@end
  allocate (controller(nmpc_size()))
  allocate (plant(nmpc_plant_size()))
  call nmpc_init(controller)
  call nmpc_plant_init(plant)
  samples = 20
  if (command_argument_count() > 0) then
    call get_command_argument(1, argument)
    read (argument, *) samples
  end if

  write (*, '(a)', advance='no') 'time,status'
  do i = 0, NMPC_INPUTS - 1
    write (*, '(3a)', advance='no') ',"', nmpc_input_name(i), '"'
  end do
  do i = 0, NMPC_STATES - 1
    write (*, '(3a)', advance='no') ',"', nmpc_state_name(i), '"'
  end do
  write (*, '()')

  do k = 1, samples
    now = nmpc_time(controller)
    status = nmpc_prepare(controller)
@if ekf
    call nmpc_plant_readings(plant, readings)
    status = nmpc_ekf_correct(ekf, readings)
    if (status /= NMPC_OK) write (error_unit, *) 'The estimate at', now, &
      nmpc_status_text(status)
    call nmpc_ekf_hand_over(ekf, controller, state)
@else
    call nmpc_plant_state(plant, state)
@end
    status = nmpc_feedback(controller, state, inputs)
    write (*, '(g0.12, ",", i0, *(:, ",", g0.12))') now, status, inputs, state
@if ekf
    status = nmpc_ekf_predict(ekf, inputs)
@end

    status = nmpc_plant_step(plant, inputs)
    if (status /= NMPC_OK) then
      write (error_unit, *) 'The plant: ', nmpc_status_text(status)
      error stop
    end if
  end do
end program
