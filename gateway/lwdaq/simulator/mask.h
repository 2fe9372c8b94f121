#pragma once

#include "gateway/lwdaq/simulator/cameras/mask.h"
