cmake_minimum_required(VERSION 3.21)
project(sampling_gpmpc_ros)
find_package(ament_cmake REQUIRED)
find_package(ament_cmake_python REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(builtin_interfaces REQUIRED)
find_package(std_msgs REQUIRED)
include(cmake/wheels.cmake)

rosidl_generate_interfaces(${PROJECT_NAME}
  msg/Control.msg msg/Obstacle.msg msg/ObstacleArray.msg msg/Risk.msg msg/Samples.msg
  msg/State.msg msg/Status.msg
  DEPENDENCIES builtin_interfaces std_msgs)

# rosidl already calls ament_python_install_package(${PROJECT_NAME}) and owns the top-level
# __init__.py. Do not call it again: add our modules to the directory it installs.
ament_get_python_install_dir(python_dir)
file(GLOB_RECURSE modules CONFIGURE_DEPENDS RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} ${PROJECT_NAME}/*.py)
list(REMOVE_ITEM modules ${PROJECT_NAME}/__init__.py)
foreach(module ${modules})
  get_filename_component(dir ${module} DIRECTORY)
  install(FILES ${module} DESTINATION ${python_dir}/${dir})
endforeach()

function(add_program name module)
  set(program ${CMAKE_CURRENT_BINARY_DIR}/programs/${name})
  configure_file(scripts/program.in ${program} @ONLY)
  foreach(destination ${ARGN})
    install(PROGRAMS ${program} DESTINATION ${destination})
  endforeach()
endfunction()
add_program(controller "ros controller" lib/${PROJECT_NAME})
add_program(plant "ros plant" lib/${PROJECT_NAME})
add_program(gpmpc cli lib/${PROJECT_NAME} bin)

install(DIRECTORY launch config DESTINATION share/${PROJECT_NAME} PATTERN __pycache__ EXCLUDE)

if(BUILD_TESTING)
  find_package(launch_testing_ament_cmake QUIET)
  if(launch_testing_ament_cmake_FOUND)
    add_launch_test(test/ros/simulation_launch.py TIMEOUT 600)
    add_launch_test(test/ros/included_launch.py TIMEOUT 600)
  endif()
endif()

ament_export_dependencies(rosidl_default_runtime)
ament_package()
