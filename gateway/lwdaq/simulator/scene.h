#pragma once

#include "gateway/lwdaq/simulator/cameras/scene.h"
